"""DemandService: customers, curves and the demand that follows from them."""
