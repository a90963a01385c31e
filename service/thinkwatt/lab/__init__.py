"""Offline work: workloads, file readers, simulation, calibration and plots."""
