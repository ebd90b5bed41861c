"""A feature front end: spoken digits through a fixed or learned scalogram, or log-mel."""
