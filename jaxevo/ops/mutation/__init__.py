"""Changing genomes at random."""
