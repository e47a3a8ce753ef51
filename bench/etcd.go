package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.uber.org/zap"
)

// etcdTxnOps is etcd's default limit on the operations of a transaction.
const etcdTxnOps = 128

func (s *settings) etcdSystem() system { return system{name: "etcd", start: s.startEtcd} }

func (s *settings) startEtcd(ctx context.Context, dir string) (_ *deployment, err error) {
	p := &externalServers{dir: dir}
	defer func() {
		if err != nil {
			p.stop(syscall.SIGKILL)
		}
	}()
	addresses, err := p.addresses(6)
	if err != nil {
		return nil, err
	}
	clients := addresses[:3]
	members := make([]string, 3)
	for i, address := range addresses[3:] {
		members[i] = fmt.Sprintf("n%d=http://%s", i, address)
	}
	for i, member := range members {
		name, peerURL, _ := strings.Cut(member, "=")
		err := p.serve(s.etcd, "--name", name, "--data-dir", name, "--log-level", "error",
			"--listen-client-urls", "http://"+clients[i], "--advertise-client-urls", "http://"+clients[i],
			"--listen-peer-urls", peerURL, "--initial-advertise-peer-urls", peerURL,
			"--initial-cluster", strings.Join(members, ","))
		if err != nil {
			return nil, err
		}
	}
	c, err := clientv3.New(clientv3.Config{Endpoints: clients, Logger: zap.NewNop()})
	if err != nil {
		return nil, err
	}
	err = await(ctx, func(ctx context.Context) error {
		_, err := c.Get(ctx, "ready")
		return err
	})
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return &deployment{store: etcdStore{c}, servers: p.servers(), stop: func() {
		_ = c.Close() // the cluster is about to be removed
		p.stop(syscall.SIGKILL)
	}}, nil
}

// etcdStore uses the official client with its defaults: reads are linearizable.
type etcdStore struct{ client *clientv3.Client }

func (s etcdStore) Put(ctx context.Context, key, value []byte) error {
	_, err := s.client.Put(ctx, string(key), string(value))
	return err
}

func (s etcdStore) Get(ctx context.Context, key []byte) ([]byte, error) {
	reply, err := s.client.Get(ctx, string(key))
	if err != nil || len(reply.Kvs) == 0 {
		return nil, err
	}
	return reply.Kvs[0].Value, nil
}

func (s etcdStore) Update(ctx context.Context, keys [][]byte, change func([][]byte) ([][]byte, error)) error {
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = string(key)
	}
	_, err := concurrency.NewSTM(s.client, func(stm concurrency.STM) error {
		values := make([][]byte, len(names))
		for i, name := range names {
			values[i] = []byte(stm.Get(name))
		}
		values, err := change(values)
		for i, value := range values {
			stm.Put(names[i], string(value))
		}
		return err
	}, concurrency.WithAbortContext(ctx), concurrency.WithPrefetch(names...))
	return err
}

func (s etcdStore) Load(ctx context.Context, keys, values [][]byte) error {
	puts := make([]clientv3.Op, len(keys))
	for i, key := range keys {
		puts[i] = clientv3.OpPut(string(key), string(values[i]))
	}
	for batch := range slices.Chunk(puts, etcdTxnOps) {
		if _, err := s.client.Txn(ctx).Then(batch...).Commit(); err != nil {
			return err
		}
	}
	return nil
}

func (s etcdStore) Scan(ctx context.Context, prefix []byte, visit func([]byte) error) error {
	reply, err := s.client.Get(ctx, string(prefix), clientv3.WithPrefix())
	if err != nil {
		return err
	}
	for _, pair := range reply.Kvs {
		if err := visit(pair.Value); err != nil {
			return err
		}
	}
	return nil
}
