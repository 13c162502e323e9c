"""Running the recipes of the superseded networks."""

import torchtimbre.training  # noqa: F401 (its public names include these modules, so it has to load first)
