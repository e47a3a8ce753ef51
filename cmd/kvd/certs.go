package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/txn"
)

const year = 365 * 24 * time.Hour

func certsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "certs",
		Short: "Make a CA, and the certificates of nodes and clients",
		Long: `Make a CA, and the certificates of nodes and clients.

Each node or client gets a directory inside the CA's directory. Copy it to that
machine, and name it with --certs. Keep ca.key secret: whoever has it can make an
admin's certificate.`,
		Example: `  kvd certs ca
  kvd certs node n1
  kvd certs client root --role admin
  kvd serve --certs kvd-certs/n1 &
  kvctl --certs kvd-certs/root status`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	dir := cmd.PersistentFlags().String("ca-dir", "./kvd-certs", "the `DIR` of the CA")
	cmd.AddCommand(authorityCommand(dir), nodeCertCommand(dir), clientCertCommand(dir),
		bindIssue(dir, &cobra.Command{
			Use: "renew NAME", Short: "Renew a certificate, with the same key and rights", Example: "  kvd certs renew n1",
		}, (*certs.Authority).Renew))
	return cmd
}

func authorityCommand(dir *string) *cobra.Command {
	cmd := &cobra.Command{Use: "ca", Short: "Make a CA", Example: "  kvd certs ca", Args: cobra.NoArgs}
	lifetime := cmd.Flags().Duration("lifetime", 10*year, "how long the CA is valid")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := readCertsFlags(cmd, dir); err != nil {
			return err
		}
		if _, err := certs.NewAuthority(*dir, *lifetime); err != nil {
			return err
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s: a new CA\n", cli.Printable(*dir))
		return err
	}
	return cmd
}

func nodeCertCommand(dir *string) *cobra.Command {
	cmd := &cobra.Command{Use: "node NAME", Short: "Make a node's certificate", Example: "  kvd certs node n1 --hosts n1.example.com"}
	hosts := cmd.Flags().String("hosts", "", "the host names and IP addresses `A,B,C` at which browsers, curl and gRPC clients reach the node; loopback is always included")
	return bindIssue(dir, cmd, func(a *certs.Authority, name string, lifetime time.Duration) (certs.Issued, error) {
		return a.Issue(certs.Principal{Name: name, Role: certs.Node}, cli.Addresses(*hosts), lifetime)
	})
}

func clientCertCommand(dir *string) *cobra.Command {
	cmd := &cobra.Command{Use: "client NAME", Short: "Make a client's certificate", Example: "  kvd certs client shop --role read-write --prefix shop/"}
	role := cmd.Flags().String("role", "", "the client's `ROLE`: admin, read-write or read-only")
	prefix := cmd.Flags().String("prefix", "", "confine the client to the keys that begin with `P`")
	return bindIssue(dir, cmd, func(a *certs.Authority, name string, lifetime time.Duration) (certs.Issued, error) {
		keys, err := cli.Unescape(*prefix)
		switch {
		case err != nil:
			return certs.Issued{}, err
		case *role == "" || certs.Role(*role) == certs.Node:
			return certs.Issued{}, txn.Invalid.Errorf("a client needs --role admin, read-write or read-only")
		case *prefix == "" && cmd.Flags().Changed("prefix"):
			// An unset shell variable leaves an empty prefix, which would grant every key.
			return certs.Issued{}, txn.Invalid.Errorf("--prefix is empty; leave it out to allow every key")
		}
		return a.Issue(certs.Principal{Name: name, Role: certs.Role(*role), Prefix: string(keys)}, nil, lifetime)
	})
}

// bindIssue makes cmd call issue for the name in its argument, and print the
// result.
func bindIssue(dir *string, cmd *cobra.Command, issue func(*certs.Authority, string, time.Duration) (certs.Issued, error)) *cobra.Command {
	lifetime := cmd.Flags().Duration("lifetime", year, "how long the certificate is valid")
	cmd.Args = cobra.ExactArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := readCertsFlags(cmd, dir); err != nil {
			return err
		}
		authority, err := certs.OpenAuthority(*dir)
		if err != nil {
			return err
		}
		issued, err := issue(authority, args[0], *lifetime)
		if err != nil {
			return err
		}
		rights := string(issued.Role)
		if issued.Prefix != "" {
			rights += " under " + txn.Escape([]byte(issued.Prefix))
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s: %s, until %s\n", cli.Printable(issued.Dir), rights, issued.Expires.Format(time.RFC3339))
		return err
	}
	return cmd
}

func readCertsFlags(cmd *cobra.Command, dir *string) error {
	if err := cli.FromEnvironment(cmd.Flags(), "KVD"); err != nil {
		return err
	}
	if *dir == "" {
		return txn.Invalid.Errorf("--ca-dir is empty; name a directory")
	}
	return nil
}
