"""Term sheets as scripts: text is parsed, unrolled over its dates into instructions, and run by one kernel."""
