"""What every service stands on: settings, the store, the server, metrics and logs."""
