"""The settings as text, which the command line and the browser share."""
