"""What a row can be: an event, a visit, a span or a counter sample."""
