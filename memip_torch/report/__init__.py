"""The HTML report and its plots. Users reach them as `analysis.write_report` and `analysis.plots`."""
