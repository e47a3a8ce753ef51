"""Opens two accounts and moves 10 between them, over gRPC. See docs/http.md."""

import sys

import grpc

import kvd_pb2 as pb
from kvd_pb2_grpc import KVStub

ATTEMPTS = 10


def transfer(kv, payer, payee, amount):
    txn = kv.Begin(pb.BeginRequest()).transaction_id
    try:
        for key, change in (payer, -amount), (payee, amount):
            balance = int(kv.Get(pb.GetRequest(transaction_id=txn, key=key, for_update=True)).value)
            kv.Put(pb.PutRequest(transaction_id=txn, key=key, value=b"%d" % (balance + change)))
    except Exception:
        kv.Rollback(pb.RollbackRequest(transaction_id=txn))
        raise
    try:
        kv.Commit(pb.CommitRequest(transaction_id=txn))
    except grpc.RpcError:
        # The reply may have been lost. Resolve returns if it committed, and fails with ABORTED if not.
        kv.Resolve(pb.ResolveRequest(transaction_id=txn))


def main(address):
    kv = KVStub(grpc.insecure_channel(address))
    for key in b"alice", b"zoe":
        kv.Put(pb.PutRequest(key=key, value=b"100"))
    for attempts_left in reversed(range(ATTEMPTS)):
        try:
            transfer(kv, b"alice", b"zoe", 10)
            break
        except grpc.RpcError as error:
            # Only kvd sends this code, and it means that nothing was applied.
            if error.code() != grpc.StatusCode.ABORTED or not attempts_left:
                raise
    for page in kv.Scan(pb.ScanRequest()):
        for pair in page.pairs:
            print(pair.key.decode(), pair.value.decode())


if __name__ == "__main__":
    main(sys.argv[1])
