module maepd/test/interop/vkrpc/peer

go 1.24.0

require github.com/VKCOM/tl v1.5.8
