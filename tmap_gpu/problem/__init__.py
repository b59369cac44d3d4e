"""What is minimised: losses, the penalty, the smooth part as the iteration sees it, and certificates."""
