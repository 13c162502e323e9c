"""What stands between a recogniser and the stage that names notes."""
