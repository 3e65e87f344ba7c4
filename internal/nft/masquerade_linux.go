package nft

import (
	"errors"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	nlsocket "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// appendMasqueradeTo adds the rule `MATCH masquerade to :FIRST-LAST` to a chain. The
// library leaves out the flag without which the kernel ignores the ports.
func appendMasqueradeTo(table *nftables.Table, chain string, match Clause, ports PortRange) error {
	family := byte(table.Family)
	rule := nlsocket.NewAttributeEncoder()
	rule.String(unix.NFTA_RULE_TABLE, table.Name)
	rule.String(unix.NFTA_RULE_CHAIN, chain)
	rule.Nested(unix.NFTA_RULE_EXPRESSIONS, func(list *nlsocket.AttributeEncoder) error {
		for _, e := range append(match, &expr.Immediate{Register: 1, Data: Network16(ports.First)}, &expr.Immediate{Register: 2, Data: Network16(ports.Last)}) {
			list.Do(unix.NLA_F_NESTED|unix.NFTA_LIST_ELEM, func() ([]byte, error) { return expr.Marshal(family, e) })
		}
		list.Nested(unix.NFTA_LIST_ELEM, encodeMasqueradeTo)
		return nil
	})
	attributes, err := rule.Encode()
	if err != nil {
		return err
	}
	conn, err := nlsocket.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	message := func(kind nlsocket.HeaderType, flags nlsocket.HeaderFlags, family byte, attributes []byte) nlsocket.Message {
		return nlsocket.Message{
			Header: nlsocket.Header{Type: kind, Flags: nlsocket.Request | flags},
			Data:   slices.Concat([]byte{family, unix.NFNETLINK_V0}, Network16(unix.NFNL_SUBSYS_NFTABLES), attributes),
		}
	}
	_, err = conn.SendMessages([]nlsocket.Message{
		message(unix.NFNL_MSG_BATCH_BEGIN, 0, 0, nil),
		message(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWRULE, nlsocket.Acknowledge|nlsocket.Create|nlsocket.Append, family, attributes),
		message(unix.NFNL_MSG_BATCH_END, 0, 0, nil),
	})
	if err = errors.Join(err, conn.SetDeadline(time.Now().Add(nftablesTimeout))); err == nil {
		_, err = conn.Receive()
	}
	return err
}

func encodeMasqueradeTo(e *nlsocket.AttributeEncoder) error {
	e.String(unix.NFTA_EXPR_NAME, "masq")
	e.Nested(unix.NFTA_EXPR_DATA, func(data *nlsocket.AttributeEncoder) error {
		data.Bytes(unix.NFTA_MASQ_FLAGS, []byte{3: unix.NF_NAT_RANGE_PROTO_SPECIFIED})
		data.Bytes(unix.NFTA_MASQ_REG_PROTO_MIN, []byte{3: 1})
		data.Bytes(unix.NFTA_MASQ_REG_PROTO_MAX, []byte{3: 2})
		return nil
	})
	return nil
}
