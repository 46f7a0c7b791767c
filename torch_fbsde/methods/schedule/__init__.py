"""Gain scheduling: the first policy for a problem with drawn parameters or a sensor."""
