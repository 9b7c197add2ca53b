"""The one reader of tables, as people and programs really save them."""
