# A cache in memory, on loopback only. scripts/with-server fills in the port.
server:
  - !channel
    address: "127.0.0.1:@port"
    insecure-mode: true
grpc-server-options:
  grpc.so_reuseport: 0
thread-pool-size: 32
storages:
  - !lru-storage &roomy
    size: 1G
  - !lru-storage &cramped
    size: 1M
caches:
  - !lru-action-cache &roomy-results
    storage: *roomy
    max-cached-refs: 10000
  - !lru-action-cache &cramped-results
    storage: *cramped
    max-cached-refs: 10000
instances:
  - name: ["", "main"]
    services:
      - !cas { storage: *roomy }
      - !bytestream { storage: *roomy }
      - !action-cache { cache: *roomy-results }
  # For the test of eviction.
  - name: cramped
    services:
      - !cas { storage: *cramped }
      - !bytestream { storage: *cramped }
      - !action-cache { cache: *cramped-results }
