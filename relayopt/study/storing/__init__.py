"""Keeps a study's runs in results and checkpoints, and lets a study grow."""
