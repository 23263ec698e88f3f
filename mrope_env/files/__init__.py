"""Readers for users' files, and the formats that we write."""
