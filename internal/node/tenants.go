package node

// tidy deletes the versions that have moved away. Pebble drops the tables that a
// flushed deletion covers whole, and the compaction rewrites the others.
func (m *member) tidy() error {
	cleared, err := m.shards.Tidy(m.reconciler.Context())
	if len(cleared) > 0 {
		m.tasks.Go(func() {
			for _, span := range cleared {
				_ = m.engines.Data.Compact(m.tasks.Context(), span.Start, span.End, false) // else Pebble gets to it later
			}
		})
	}
	return err
}
