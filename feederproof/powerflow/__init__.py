"""Batched AC power flow and LinDist3Flow."""
