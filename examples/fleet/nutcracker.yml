cache:
  listen: 127.0.0.1:11300
  hash: fnv1a_64
  distribution: ketama
  timeout: 5000
  # Ejecting a node moves its keys to the others and later back, which can revive an old value.
  auto_eject_hosts: false
  # Keys are placed by these names, so a node can move to another address and keep its share.
  servers:
    - 127.0.0.1:11301:1 one
    - 127.0.0.1:11302:1 two
    - 127.0.0.1:11303:1 three
