"""What comes next: forecasts of counts, their backtests, and the next event after each event."""
