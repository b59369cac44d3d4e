"""Multinomial regression: what differs when each row has a prediction for each class."""
