package grpcapi

import (
	"context"
	"iter"

	"google.golang.org/grpc"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// readRequest is what the requests of Get, GetMany and Scan share.
type readRequest interface {
	GetTransactionId() string
	GetForUpdate() bool
	GetAt() int64
}

// source is the transaction, or else the snapshot, that a request reads.
type source struct {
	txn       *client.Txn
	forUpdate bool
	snapshot  *client.Snapshot
}

func openSource(ctx context.Context, c *client.Client, req readRequest) (s source, err error) {
	switch id := req.GetTransactionId(); {
	case id == "" && req.GetForUpdate():
		err = txn.Invalid.Errorf("for_update needs a transaction_id")
	case id == "":
		s.snapshot, err = c.Snapshot(ctx, txn.Timestamp(req.GetAt()))
	case req.GetAt() != 0:
		err = txn.Invalid.Errorf("give at or transaction_id, not both; Begin can open a read-only transaction at a past time")
	default:
		s.forUpdate = req.GetForUpdate()
		s.txn, err = attach(c, id)
	}
	return s, err
}

func (s source) close() {
	if s.snapshot != nil {
		s.snapshot.Close()
	}
}

func (s source) timestamp() int64 {
	if s.snapshot != nil {
		return int64(s.snapshot.Timestamp())
	}
	return readTimestamp(s.txn.ID())
}

func readTimestamp(id txn.ID) int64 {
	if id.ReadOnly() {
		return int64(id.Birth())
	}
	return 0
}

func (s source) get(ctx context.Context, keys [][]byte) ([]txn.Value, error) {
	if s.snapshot != nil {
		return s.snapshot.Get(ctx, keys)
	}
	return s.txn.Get(ctx, keys, s.forUpdate)
}

func (s source) scan(ctx context.Context, q txn.Query) iter.Seq2[txn.Pair, error] {
	if s.snapshot != nil {
		return s.snapshot.Scan(ctx, q)
	}
	return s.txn.Scan(ctx, q, s.forUpdate)
}

func getOne(ctx context.Context, c *client.Client, req *api.GetRequest) (txn.Value, error) {
	if req.GetTransactionId() == "" && !req.GetForUpdate() && req.GetAt() == 0 {
		return c.Get(ctx, req.GetKey()) // needs no timestamp
	}
	from, err := openSource(ctx, c, req)
	if err != nil {
		return txn.Value{}, err
	}
	defer from.close()
	values, err := from.get(ctx, [][]byte{req.GetKey()})
	if err != nil {
		return txn.Value{}, err
	}
	return values[0], nil
}

func (k kvService) Get(ctx context.Context, req *api.GetRequest) (*api.GetResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.GetResponse, error) {
		value, err := getOne(ctx, c, req)
		if err == nil && !value.Found {
			err = txn.NotFound
		}
		return &api.GetResponse{Value: value.Data}, err
	})
}

func (k kvService) GetMany(ctx context.Context, req *api.GetManyRequest) (*api.GetManyResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.GetManyResponse, error) {
		from, err := openSource(ctx, c, req)
		if err != nil {
			return nil, err
		}
		defer from.close()
		values, err := from.get(ctx, req.GetKeys())
		reply := &api.GetManyResponse{ReadTimestamp: from.timestamp()}
		for _, value := range values {
			reply.Results = append(reply.Results, &api.GetManyResponse_Result{Found: value.Found, Value: value.Data})
		}
		return reply, err
	})
}

func (k kvService) Scan(req *api.ScanRequest, stream grpc.ServerStreamingServer[api.ScanResponse]) error {
	last, err := handle(stream.Context(), k.server, func(ctx context.Context, c *client.Client) (*api.ScanResponse, error) {
		from, err := openSource(ctx, c, req)
		if err != nil {
			return nil, err
		}
		defer from.close()
		query := txn.Query{Range: fromRange(req.GetRange()), Limit: int(req.GetLimit()), Reverse: req.GetReverse(), KeysOnly: req.GetKeysOnly()}
		pages := pager{stream: stream, page: &api.ScanResponse{ReadTimestamp: from.timestamp()}}
		for pair, err := range from.scan(ctx, query) {
			if err != nil {
				return nil, err
			}
			if err := pages.add(pair); err != nil {
				return nil, err
			}
		}
		return pages.last(), nil
	})
	if err != nil || last == nil {
		return err
	}
	return stream.Send(last)
}

// pager sends the pairs of a scan in pages of about txn.ChunkBytes.
type pager struct {
	stream  grpc.ServerStreamingServer[api.ScanResponse]
	page    *api.ScanResponse
	size    int
	sentAny bool
}

func (p *pager) add(pair txn.Pair) error {
	size := len(pair.Key) + len(pair.Value) + txn.ItemOverhead
	if p.size+size > txn.ChunkBytes && len(p.page.Pairs) > 0 {
		if err := p.send(); err != nil {
			return err
		}
	}
	p.page.Pairs = append(p.page.Pairs, &api.Pair{Key: pair.Key, Value: pair.Value})
	p.size += size
	// A full page must not stay in memory while the next waits for room.
	if p.size >= txn.ChunkBytes {
		return p.send()
	}
	return nil
}

func (p *pager) send() error {
	full := p.page
	p.page = &api.ScanResponse{ReadTimestamp: full.ReadTimestamp}
	p.size = 0
	p.sentAny = true
	return p.stream.Send(full)
}

// last returns the page that is left to send, or nil. A scan that finds nothing still
// sends one page, which carries its timestamp.
func (p *pager) last() *api.ScanResponse {
	if p.sentAny && len(p.page.Pairs) == 0 {
		return nil
	}
	return p.page
}

func fromRange(r *api.Range) txn.Range { return txn.Range{Start: r.GetStart(), End: r.GetEnd()} }
