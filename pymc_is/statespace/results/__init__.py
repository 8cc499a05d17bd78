"""What a fitted model says: smoothed states, forecasts, residuals and leave-one-out values."""
