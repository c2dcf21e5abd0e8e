"""The experiments of each paper, rerun through the product."""
