"""From bills and typical curves to demand, and from demand and a few meters to live loads."""
