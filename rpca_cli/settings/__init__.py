"""Options, declared once for flags, config files, the library and reports."""
