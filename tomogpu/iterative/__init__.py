"""Methods that approach the image step by step."""
