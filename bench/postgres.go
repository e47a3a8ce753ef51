package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// postgresConnections is one for each client of the largest workload.
const postgresConnections = 256

// postgresSystem finds Debian's PostgreSQL server.
func postgresSystem() (_ system, installed bool) {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres") // the pattern is valid
	if len(found) == 0 {
		return system{}, false
	}
	bin := filepath.Dir(found[len(found)-1])
	return system{name: "PostgreSQL", transfersOnly: true, start: func(ctx context.Context, dir string) (*deployment, error) {
		p := &externalServers{dir: dir}
		pool, err := startPostgres(ctx, p, bin)
		stop := func() {
			if pool != nil {
				pool.Close()
			}
			p.stop(syscall.SIGQUIT)
		}
		if err != nil {
			stop()
			return nil, err
		}
		return &deployment{store: postgresStore{pool}, servers: p.servers(), stop: stop}, nil
	}}, true
}

// dropRoot makes the server run as the postgres user, since it refuses root.
func (p *externalServers) dropRoot() error {
	if os.Geteuid() != 0 {
		return nil
	}
	account, err := user.Lookup("postgres")
	if err != nil {
		return err
	}
	uid, uidErr := strconv.Atoi(account.Uid)
	gid, gidErr := strconv.Atoi(account.Gid)
	if err := errors.Join(uidErr, gidErr); err != nil {
		return err
	}
	p.user = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return os.Chown(p.dir, uid, gid)
}

// startPostgres starts a primary and two standbys. A commit waits for the
// primary's disk and either standby's: a majority, as in the other systems. The
// caller must close a pool that is returned, even with an error.
func startPostgres(ctx context.Context, p *externalServers, bin string) (*pgxpool.Pool, error) {
	addresses, err := p.addresses(3)
	if err != nil {
		return nil, err
	}
	if err := p.dropRoot(); err != nil {
		return nil, err
	}
	serve := func(i int) error {
		host, port, _ := net.SplitHostPort(addresses[i])
		return p.serve(filepath.Join(bin, "postgres"), "-D", fmt.Sprint("n", i), "-h", host, "-p", port, "-k", "",
			"-c", fmt.Sprint("max_connections=", postgresConnections+10), "-c", "synchronous_standby_names=ANY 1 (*)")
	}
	if err := p.run(ctx, filepath.Join(bin, "initdb"), "-D", "n0", "-U", "bench", "-A", "trust", "--no-sync"); err != nil {
		return nil, err
	}
	if err := serve(0); err != nil {
		return nil, err
	}
	url := "postgres://bench@" + addresses[0] + "/postgres?sslmode=disable"
	pool, err := pgxpool.New(ctx, fmt.Sprint(url, "&pool_max_conns=", postgresConnections))
	if err != nil {
		return nil, err
	}
	if err := await(ctx, pool.Ping); err != nil {
		return pool, err
	}
	for i := 1; i < 3; i++ {
		if err := p.run(ctx, filepath.Join(bin, "pg_basebackup"), "-d", url, "-D", fmt.Sprint("n", i), "-R", "-c", "fast"); err != nil {
			return pool, err
		}
		if err := serve(i); err != nil {
			return pool, err
		}
	}
	if err := await(ctx, func(ctx context.Context) error { return checkStandbys(ctx, pool) }); err != nil {
		return pool, err
	}
	_, err = pool.Exec(ctx, "CREATE TABLE kv (k bytea PRIMARY KEY, v bytea NOT NULL)")
	return pool, err
}

func checkStandbys(ctx context.Context, pool *pgxpool.Pool) error {
	var standbys int
	err := pool.QueryRow(ctx, "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'quorum'").Scan(&standbys)
	if err == nil && standbys != 2 {
		err = fmt.Errorf("%d of 2 standbys have joined the quorum", standbys)
	}
	return err
}

type postgresStore struct{ pool *pgxpool.Pool }

func (s postgresStore) Put(ctx context.Context, key, value []byte) error {
	return s.Load(ctx, [][]byte{key}, [][]byte{value})
}

func (s postgresStore) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = s.pool.QueryRow(ctx, "SELECT v FROM kv WHERE k = $1", key).Scan(&value)
	return value, err
}

// Update takes two round trips, as kvd's does, and locks in key order, so that
// it never deadlocks.
func (s postgresStore) Update(ctx context.Context, keys [][]byte, change func([][]byte) ([][]byte, error)) error {
	return s.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		values := make([][]byte, len(keys))
		var read, write pgx.Batch
		read.Queue("BEGIN")
		read.Queue("SELECT k, v FROM kv WHERE k = ANY($1) ORDER BY k FOR UPDATE", keys).Query(func(rows pgx.Rows) error {
			var key, value []byte
			_, err := pgx.ForEachRow(rows, []any{&key, &value}, func() error {
				for i := range keys {
					if bytes.Equal(keys[i], key) {
						values[i] = bytes.Clone(value)
					}
				}
				return nil
			})
			return err
		})
		err := conn.SendBatch(ctx, &read).Close()
		if err == nil {
			values, err = change(values)
		}
		if err != nil {
			return err // the pool drops a connection that is inside a transaction
		}
		for i, key := range keys {
			write.Queue("UPDATE kv SET v = $2 WHERE k = $1", key, values[i])
		}
		write.Queue("COMMIT")
		return conn.SendBatch(ctx, &write).Close()
	})
}

func (s postgresStore) Load(ctx context.Context, keys, values [][]byte) error {
	_, err := s.pool.Exec(ctx, `INSERT INTO kv SELECT * FROM unnest($1::bytea[], $2::bytea[])
		ON CONFLICT (k) DO UPDATE SET v = excluded.v`, keys, values)
	if err == nil && len(keys) > 1 {
		_, err = s.pool.Exec(ctx, "ANALYZE kv")
	}
	return err
}

func (s postgresStore) Scan(ctx context.Context, prefix []byte, visit func([]byte) error) error {
	rows, err := s.pool.Query(ctx, "SELECT v FROM kv WHERE substr(k, 1, length($1::bytea)) = $1", prefix)
	if err != nil {
		return err
	}
	var value []byte
	_, err = pgx.ForEachRow(rows, []any{&value}, func() error { return visit(value) })
	return err
}
