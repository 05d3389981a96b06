"""What the two HTTP ports share: the listener, errors, headers, bodies and uploads."""
