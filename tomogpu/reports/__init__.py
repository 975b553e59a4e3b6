"""What the commands that write no volume have to show."""
