version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  # Google's API guidelines have a method return the resource itself, so messages are shared between methods.
  except:
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_RESPONSE_STANDARD_NAME
breaking:
  use:
    - FILE
