"""What people look at: progress bars, plots, the HTML summary and the report."""
