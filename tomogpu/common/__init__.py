"""What every layer uses: checks of arguments, messages, and the machine's limits."""
