package node

import (
	"context"

	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

func (n *Node) startJournal(context.Context) (err error) {
	if n.Journal, err = rollup.OpenJournal(rollup.JournalConfig{
		Dir: n.cfg.DataDir.Journal(), SegmentSize: n.cfg.SegmentSize, Limit: n.cfg.JournalLimit, Log: n.log, Metrics: n.metrics,
	}); err != nil {
		return err
	}
	n.Shipper = rollup.NewShipper(rollup.ShipperConfig{Journal: n.Journal, Ledger: n.Ledger, Now: n.cfg.Now, Log: n.log, Metrics: n.metrics})
	n.attemptAtStop(stepTimeout, "events remain in the journal; keep the data directory, and the next start ships them", n.Shipper.Flush)
	n.atStop(n.Journal.Close)
	n.inBackground(n.Shipper.Run)
	n.Traffic = rollup.NewTraffic(n.Journal, n.cfg.Now)
	n.inBackground(n.Traffic.Run)
	return nil
}

func (n *Node) startMeter(ctx context.Context) (err error) {
	repair, err := n.repairConfig()
	if err != nil {
		return err
	}
	n.Engine, err = meter.Start(ctx, meter.Config{
		Repair: repair, Member: n.member,
		Catalog: n.cfg.Catalog, Store: n.Store, Journal: n.Journal, Ledger: n.Ledger, Shipper: n.Shipper, Now: n.cfg.Now, Log: n.log, Metrics: n.metrics,
	})
	if err == nil {
		n.attemptAtStop(stepTimeout, "leases remain open; keep the data directory, and the next start settles them", n.Engine.Close)
	}
	return err
}

func (n *Node) checkNotices(context.Context) error {
	return notice.Config{WebhookSecret: n.cfg.WebhookSecret, Mail: n.cfg.Mail}.Check(n.cfg.Catalog)
}

func (n *Node) startNotices(context.Context) (err error) {
	n.Notifier, err = notice.New(notice.Config{
		Engine: n.Engine, WebhookSecret: n.cfg.WebhookSecret, Mail: n.cfg.Mail, Now: n.cfg.Now, Log: n.log, Metrics: n.metrics,
	})
	if err == nil {
		n.inBackground(n.Notifier.Run)
	}
	return err
}
