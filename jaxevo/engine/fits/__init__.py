"""The errors of a least-squares fit."""
