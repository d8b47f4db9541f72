"""What makes the manual's site, pictures and pages on the papers."""
