"""What is wrong: bad meters, wrong declarations, taps and switches, and limits passed."""
