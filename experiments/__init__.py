"""Studies of quality, and the scripts that draw the manual's figures. They are not installed with the package."""
