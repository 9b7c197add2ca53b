"""The gRPC contract: generated stubs, conversions and the client."""
