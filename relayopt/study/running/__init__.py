"""Computes a study's runs, in this process or in workers."""
