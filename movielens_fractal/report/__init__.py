"""The report: statistics measured on the generated data, beside the paper's predictions."""
