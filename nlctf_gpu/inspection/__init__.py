"""What is learned from a scan before solving: its likely mistakes, alignment, noise and components."""
