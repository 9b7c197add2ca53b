"""What a plan of meters determines, how well its meters check each other, and where the next ones should go."""
