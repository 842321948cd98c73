"""All that is written: ownership and staging, videos, reports and models."""
