// VK RPC as maepd speaks it: see docs/vkrpc.md. All numbers are little-endian. A type that is written with % or in
// lower case is bare; any other is boxed, and starts with its constructor's magic.

// ---- Built-in types

int#a8509bda ? = Int;
long#22076cba ? = Long;
double#2210c154 ? = Double;
string#b5286e24 ? = String;
true#3fedd339 = True;
boolFalse#bc799737 = Bool;
boolTrue#997275b5 = Bool;
vector#1cb5c415 {t:Type} # [t] = Vector t;
tuple#9770768a {t:Type} {n:#} [t] = Tuple t n;
resultFalse#27930a7b {t:Type} = Maybe t;
resultTrue#3f9c8ef8 {t:Type} result:t = Maybe t;
dictionaryField {t:Type} key:string value:t = DictionaryField t;
dictionary#1f4c618f {t:Type} %(Vector %(DictionaryField t)) = Dictionary t;
stat#9d56e6b2 %(Dictionary string) = Stat;

// port_pid has the port in its low half and the process id in its high half.
net.pid#46409ccf ip:# port_pid:# utime:# = net.Pid;

// ---- Messages. The magic is the message's type: a field of the TCP header, or the first four bytes over UDP.

// Request headers and a body follow.
rpcInvokeReq#2374df3d query_id:long = RpcMessage;
// At most one reqResultHeader follows, and then an error, or a body that may start with rpcTL2Marker.
rpcReqResult#63aeda4e query_id:long = RpcMessage;
rpcCancelReq#193f1b22 query_id:long = RpcMessage;
rpcServerWantsFin#a8ddbc46 = RpcMessage;
rpcClientWantsFin#0b73429e = RpcMessage;

// ---- Request headers: one actor id and one extra at most. The TL2 marker comes last.

rpcDestActor#7568aabd actor_id:long = RpcRequestHeader;
rpcDestFlags#e352035e extra:%RpcInvokeReqExtra = RpcRequestHeader;
rpcDestActorFlags#f0a5acf7 actor_id:long extra:%RpcInvokeReqExtra = RpcRequestHeader;
rpcTL2Marker#30324c54 = RpcRequestHeader;

// Bit 5 has no name in VK's schema. It is the one that lets compression_version through.
rpcInvokeReqExtra flags:#
  return_binlog_pos:flags.0?true
  return_binlog_time:flags.1?true
  return_pid:flags.2?true
  return_request_sizes:flags.3?true
  return_failed_subqueries:flags.4?true
  return_compression_version:flags.5?true
  return_query_stats:flags.6?true
  no_result:flags.7?true
  must_be_master:flags.8?true
  requester_id:flags.9?long
  return_shards_binlog_pos:flags.14?true
  wait_shards_binlog_pos:flags.15?%(Dictionary long)
  wait_binlog_pos:flags.16?long
  string_forward_keys:flags.18?%(Vector string)
  int_forward_keys:flags.19?%(Vector long)
  string_forward:flags.20?string
  int_forward:flags.21?long
  custom_timeout_ms:flags.23?int
  supported_compression_version:flags.25?int
  random_delay:flags.26?double
  return_view_number:flags.27?true
  persistent_query:flags.28?PersistentQuery
  trace_context:flags.29?%TraceContext
  execution_context:flags.30?string
  = RpcInvokeReqExtra;

uuid lo:long hi:long = Uuid;
prepareRequest#c8d71b66 query:%Uuid = PersistentQuery;
commitRequest#6836b983 query:%Uuid slot:%Uuid = PersistentQuery;
traceContext mask:# trace_id:%Uuid parent_id:mask.2?long source_id:mask.3?string = TraceContext;

// ---- Results. A result's flags are ANDed with its request's.

reqResultHeader#8cc84ce1 extra:%RpcReqResultExtra = ReqResultHeader;

rpcReqResultExtra flags:#
  binlog_pos:flags.0?long
  binlog_time:flags.1?long
  engine_pid:flags.2?%net.Pid
  request_size:flags.3?int
  response_size:flags.3?int
  failed_subqueries:flags.4?int
  compression_version:flags.5?int
  stats:flags.6?%(Dictionary string)
  shards_binlog_pos:flags.14?%(Dictionary long)
  epoch_number:flags.27?long
  view_number:flags.27?long
  = RpcReqResultExtra;

// All three are read inside rpcReqResult, and the first is the one that is sent. It is also read as a message of its own.
rpcReqError#7ae432f5 query_id:long code:int text:string = RpcError;
rpcReqErrorWrapped#7ae432f6 code:int text:string = RpcError;
reqError#b527877d code:int text:string = RpcError;

// ---- TCP and Unix sockets

// mode is the encryption byte, the version byte and 16 zero bits. From version 2 on, an X25519 point follows.
nonce#7acb87aa key_id:# mode:# time:# nonce:%(Tuple # 4) = TcpPacket;
handshake#7682eef5 flags:# sender:%net.Pid peer:%net.Pid = TcpPacket;
ping#5730a2df id:long = TcpPacket;
pong#8430eaa7 id:long = TcpPacket;

// ---- UDP

netUdpPacket.unencHeader#00a8e945 flags:#
  local_pid:flags.0?%net.Pid
  remote_pid:flags.0?%net.Pid
  generation:flags.0?#
  pid_hash:flags.2?long
  crypto_flags:flags.3?#
  crypto_sha:flags.4?true
  crypto_random:flags.5?%(Tuple # 8)
  encrypted_data:flags.7?true
  = netUdpPacket.UnencHeader;

// It travels bare, and its flags 0 to 6 repeat those of the clear header.
netUdpPacket.encHeader#251a7bfd flags:#
  time:flags.9?int
  version:flags.10?int
  packet_ack_prefix:flags.13?#
  packet_ack_from:flags.14?#
  packet_ack_to:flags.14?#
  packet_ack_set:flags.15?%(Vector #)
  zero_padding_1_byte:flags.18?true
  zero_padding_2_bytes:flags.19?true
  packet_num:flags.20?#
  packets_from:flags.21?#
  packets_count:flags.21?#
  prev_parts:flags.22?#
  next_parts:flags.23?#
  prev_length:flags.24?#
  next_length:flags.25?#
  single_rpc_msg:flags.26?true
  multiple_rpc_msgs:flags.27?true
  zero_padding_4_bytes:flags.28?true
  zero_padding_8_bytes:flags.29?true
  packet_offset:flags.30?long
  window_control:flags.31?#
  = netUdpPacket.EncHeader;

netUdpPacket.resendRange#5efaad4a from:# to:# = netUdpPacket.ResendRange;
netUdpPacket.resendRequest#643736d9 ranges:%(Vector %netUdpPacket.ResendRange) = netUdpPacket.Control;
netUdpPacket.obsoletePid#6f4ac134 obsolete:%net.Pid actual:%net.Pid generation:# = netUdpPacket.Control;
netUdpPacket.obsoleteHash#1adb0f4e hash:long pid:%net.Pid = netUdpPacket.Control;
netUdpPacket.obsoleteGeneration#b340010b pid:%net.Pid generation:# = netUdpPacket.Control;
netUdpPacket.wait#6e321c96 = netUdpPacket.Control;

// ---- Between maepd nodes: a message whose remaining bytes are one carrier packet (docs/transports.md).

maep.packet#5045414d number:# = maep.Packet;

---functions---

engine.pid#559d6e36 = net.Pid;
engine.version#1a2e06fa = String;
engine.stat#efb3c36b = Stat;
engine.filteredStat#594870d6 names:%(Vector string) = Stat;

rpcProxy.diagonal#bceb94c3 {X:Type} query:!X = Vector (Maybe X);
rpcProxy.diagonalTargets#ee090e42 {X:Type} offset:int limit:int query:!X = Vector (%Vector (Maybe X));
