"""One model of the measurement: what a tube and a panel make of the paths through some materials."""
