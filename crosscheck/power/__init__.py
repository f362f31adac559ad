"""Tests of the test: how often it cries wolf, and whether it catches known faults."""
