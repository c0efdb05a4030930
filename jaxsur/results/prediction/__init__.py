"""Predictive distributions, forecasts and residuals."""
