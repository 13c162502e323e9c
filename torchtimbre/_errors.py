"""What a user can mend, as against a fault of ours."""

USER_ERRORS = (ValueError, OSError, ImportError, MemoryError)
