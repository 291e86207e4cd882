"""The methods of prediction. Each fits itself to a log, or says why it cannot."""
