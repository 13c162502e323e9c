"""Superseded networks, with their rules and their training, kept for the files and programs that use them.

Only the table of kinds and the public names lead here.
"""

import torchtimbre.models  # noqa: F401 (its public names include these networks, so it has to load first)
