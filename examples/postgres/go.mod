module github.com/kvd-db/kvd/examples/postgres

go 1.26.8

require (
	github.com/jackc/pgx/v5 v5.13.0
	github.com/kvd-db/kvd v0.0.0-00010101000000-000000000000
)

require (
	github.com/RaduBerinde/btreemap v0.0.0-20250419174037-3d62b7205d54 // indirect
	github.com/jackc/pgpassfile v1.0.0 // indirect
	github.com/jackc/pgservicefile v0.0.0-20240606120523-5a60cdf6a761 // indirect
	github.com/philhofer/fwd v1.2.0 // indirect
	github.com/tinylib/msgp v1.6.5 // indirect
	golang.org/x/net v0.60.0 // indirect
	golang.org/x/text v0.42.0 // indirect
)

replace github.com/kvd-db/kvd => ../../
