//! Lowers a rule to the kernel's expressions, the way `nft` does, so that it lists the way it prints.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use netlink_packet_core::DefaultNla;
use netlink_packet_netfilter::nftables::{
    self, DataAttribute, ExpressionAttribute, Expressions, ListAttribute,
};
use rustables::expr::{
    Bitwise, Cmp, CmpOp, Counter, IcmpCode, Immediate, Log, Lookup, Meta, Payload, RawExpression, Register,
    Reject, RejectType, VerdictKind,
};
use rustables::sys;

use super::fields::{Source, bytes_of, source};
use crate::net::{Family, Transport};
use crate::ruleset::{Field, Match, Operand, Part, Rule, Value, Verdict};

/// An expression that `rustables` cannot encode.
pub type Extra = ListAttribute<ExpressionAttribute>;

/// A rule's expressions. Each empty one in `list` holds the place of the next of `extras`.
#[derive(Default)]
pub struct Program {
    pub list: Vec<RawExpression>,
    pub extras: Vec<Extra>,
    family: Option<Family>,
    protocol: Option<u8>,
}

const REGISTER: u32 = 1;
/// The same register, counted in the four-byte slots that the parts of a joined key fill.
const FIRST_SLOT: u32 = 8;
const META_SECPATH: u32 = 25;
const META_OUT_KIND: u32 = 27;
const META_TIME: u32 = 30;
const SOCKET_MARK: u32 = 1;
const SOCKET_CGROUP: u32 = 3;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

impl Program {
    pub fn of(rule: &Rule) -> Self {
        let mut program = Self::default();
        for matched in &rule.matches {
            program.test(matched);
        }
        program.decide(&rule.verdict, &rule.comment);
        program
    }

    fn push(&mut self, expression: impl Into<RawExpression>) {
        self.list.push(expression.into());
    }

    /// Adds an expression whose attributes are all numbers.
    fn push_extra(&mut self, name: &str, numbers: &[(u16, u32)]) {
        self.push_raw(name, numbers.iter().map(|&(kind, value)| number(kind, value)).collect());
    }

    fn push_raw(&mut self, name: &str, attributes: Vec<DefaultNla>) {
        self.push_foreign(name, Expressions::Other { expression_type: name.into(), attributes });
    }

    fn push_foreign(&mut self, name: &str, data: Expressions) {
        let element = vec![ExpressionAttribute::Name(name.into()), ExpressionAttribute::Data(data)];
        self.extras.push(ListAttribute::Element(element));
        self.list.push(RawExpression::default());
    }

    fn test(&mut self, matched: &Match) {
        match matched {
            Match::Is { field, negated, operand } => self.compare(*field, *negated, operand),
            Match::In { parts, negated, set } => {
                self.load_joined(parts);
                if *negated {
                    let name = DefaultNla::new(sys::NFTA_LOOKUP_SET, format!("{set}\0").into());
                    let flags = number(sys::NFTA_LOOKUP_FLAGS, sys::NFT_LOOKUP_F_INV);
                    self.push_raw("lookup", vec![name, number(sys::NFTA_LOOKUP_SREG, REGISTER), flags]);
                } else {
                    self.push(Lookup::default().with_set(set).with_sreg(Register::Reg1));
                }
            }
            Match::Marked { field, mask, negated, value } => {
                self.load(source(*field), 0);
                self.mask(mask.to_ne_bytes().into());
                self.push(Cmp::new(if *negated { CmpOp::Neq } else { CmpOp::Eq }, value.to_ne_bytes()));
            }
            Match::State(state) => {
                self.load(Source::Conntrack(sys::NFT_CT_STATE), 0);
                self.any_bit((*state as u32).to_ne_bytes().into());
            }
            Match::Label(label) => {
                self.load(Source::Conntrack(sys::NFT_CT_LABELS), 0);
                self.any_bit(label_bits(&[*label]).into());
            }
            Match::Redirected => {
                const DNAT: u32 = 0x20;
                self.load(Source::Conntrack(sys::NFT_CT_STATUS), 0);
                self.any_bit(DNAT.to_ne_bytes().into());
            }
            Match::NoSyn => self.tcp_flags(SYN, 0),
            Match::Opening => self.tcp_flags(SYN | ACK, SYN),
            Match::Accepting => self.tcp_flags(SYN | ACK, SYN | ACK),
            Match::Resetting => self.tcp_flags(RST, RST),
            Match::Rate(rate) => {
                let wide = |kind, value: u64| DefaultNla::new(kind, value.to_be_bytes().into());
                let (per, burst) = (wide(sys::NFTA_LIMIT_UNIT, 1), number(sys::NFTA_LIMIT_BURST, *rate));
                self.push_raw("limit", vec![wide(sys::NFTA_LIMIT_RATE, (*rate).into()), per, burst]);
            }
            Match::OutKind(kind) => {
                self.load_meta(META_OUT_KIND, REGISTER);
                self.push(Cmp::new(CmpOp::Eq, format!("{kind:\0<16}")));
            }
            Match::Encrypted => {
                self.push_extra("rt", &[(sys::NFTA_RT_DREG, REGISTER), (sys::NFTA_RT_KEY, sys::NFT_RT_XFRM)]);
                self.push(Cmp::new(CmpOp::Eq, [1]));
            }
            Match::Decrypted => {
                self.load_meta(META_SECPATH, REGISTER);
                self.push(Cmp::new(CmpOp::Eq, [1]));
            }
            Match::ForeignSource => self.is_foreign(sys::NFTA_FIB_F_SADDR),
            Match::ForeignDestination => self.is_foreign(sys::NFTA_FIB_F_DADDR),
            Match::Cgroup { id, level, .. } => {
                // Key, register and level, which the oldest headers that this builds against do not name.
                self.push_extra("socket", &[(1, SOCKET_CGROUP), (2, REGISTER), (3, *level)]);
                self.push(Cmp::new(CmpOp::Eq, id.to_ne_bytes()));
            }
            Match::Bytes { offset, bytes } => {
                self.load(
                    Source::Payload(sys::NFT_PAYLOAD_TRANSPORT_HEADER, *offset as u32, bytes.len() as u32),
                    0,
                );
                if bytes.iter().any(u8::is_ascii_alphabetic) {
                    self.mask(Match::caseless_mask(bytes));
                }
                self.push(Cmp::new(CmpOp::Eq, bytes.to_ascii_uppercase()));
            }
            Match::Before(time) => self.compare_time(CmpOp::Lt, *time),
            Match::Since(time) => self.compare_time(CmpOp::Gte, *time),
        }
    }

    fn load_joined(&mut self, parts: &[Part]) {
        for part in parts {
            self.require(part.field);
        }
        let mut slot = 0;
        for part in parts {
            let filled = self.load(source(part.field), slot);
            if let Some(mask) = part.mask {
                self.mask_at(slot, bytes_of(mask));
            }
            slot += filled;
        }
    }

    fn learn(&mut self, set: &str, parts: &[Part], lasts: Option<Duration>) {
        self.load_joined(parts);
        let operation = if lasts.is_some() { sys::NFT_DYNSET_OP_UPDATE } else { sys::NFT_DYNSET_OP_ADD };
        let mut attributes = vec![
            DefaultNla::new(sys::NFTA_DYNSET_SET_NAME, format!("{set}\0").into()),
            number(sys::NFTA_DYNSET_OP, operation),
            number(sys::NFTA_DYNSET_SREG_KEY, REGISTER),
        ];
        if let Some(time) = lasts {
            attributes.push(DefaultNla::new(
                sys::NFTA_DYNSET_TIMEOUT,
                (time.as_millis() as u64).to_be_bytes().into(),
            ));
        }
        self.push_raw("dynset", attributes);
    }

    fn tcp_flags(&mut self, mask: u8, flags: u8) {
        self.require(Field::SourcePort(Some(Transport::Tcp)));
        self.load(Source::Payload(sys::NFT_PAYLOAD_TRANSPORT_HEADER, 13, 1), 0);
        self.mask(vec![mask]);
        self.push(Cmp::new(CmpOp::Eq, [flags]));
    }

    fn is_foreign(&mut self, which_address: u32) {
        let lookup = [
            (sys::NFTA_FIB_DREG, REGISTER),
            (sys::NFTA_FIB_RESULT, sys::NFT_FIB_RESULT_ADDRTYPE),
            (sys::NFTA_FIB_FLAGS, which_address),
        ];
        self.push_extra("fib", &lookup);
        self.push(Cmp::new(CmpOp::Neq, u32::from(nix::libc::RTN_LOCAL).to_ne_bytes()));
    }

    fn compare(&mut self, field: Field, negated: bool, operand: &Operand) {
        self.require(field);
        self.load(source(field), 0);
        let bytes = match operand {
            Operand::Value(value) => bytes_of(*value),
            Operand::Range(first, last) => {
                self.push(Cmp::new(CmpOp::Gte, bytes_of(*first)));
                return self.push(Cmp::new(CmpOp::Lte, bytes_of(*last)));
            }
            Operand::Network(network) => {
                self.mask(bytes_of(Value::Address(network.netmask())));
                bytes_of(Value::Address(network.network()))
            }
            Operand::Name(pattern) => match pattern.prefix() {
                Some(prefix) => prefix.into(),
                None => format!("{:\0<16}", pattern.as_str()).into(),
            },
        };
        self.push(Cmp::new(if negated { CmpOp::Neq } else { CmpOp::Eq }, bytes));
        match (negated, operand) {
            (false, Operand::Value(Value::Family(family))) => self.family = Some(*family),
            (false, Operand::Value(Value::Protocol(protocol))) => self.protocol = Some(*protocol),
            _ => {}
        }
    }

    /// Tests the family and the protocol that a field takes for granted, unless the rule already has.
    fn require(&mut self, field: Field) {
        if let Some(family) = field.family().filter(|&family| self.family != Some(family)) {
            self.test(&Field::Family.is(Value::Family(family)));
        }
        if let Some(protocol) = field.protocol().filter(|&protocol| self.protocol != Some(protocol)) {
            self.test(&Field::Protocol.is(Value::Protocol(protocol)));
        }
    }

    /// Loads a value at `slot`, and returns how many slots it fills.
    fn load(&mut self, source: Source, slot: u32) -> u32 {
        let register = if slot == 0 { REGISTER } else { FIRST_SLOT + slot };
        match source {
            Source::Meta(key) if slot == 0 => self.push(Meta::new(key)),
            Source::Meta(key) => self.load_meta(key as u32, register),
            Source::Conntrack(key) => {
                self.push_extra("ct", &[(sys::NFTA_CT_DREG, register), (sys::NFTA_CT_KEY, key)]);
            }
            Source::Original(key, _) => {
                let direction = DefaultNla::new(sys::NFTA_CT_DIRECTION, bytes_of(Value::Original));
                let register = number(sys::NFTA_CT_DREG, dumped_form(register));
                self.push_raw("ct", vec![register, number(sys::NFTA_CT_KEY, key), direction]);
            }
            Source::SocketMark => self.push_extra("socket", &[(1, SOCKET_MARK), (2, register)]),
            Source::NextHop(family) => {
                let key = family.pick(sys::NFT_RT_NEXTHOP4, sys::NFT_RT_NEXTHOP6);
                self.push_extra("rt", &[(sys::NFTA_RT_DREG, register), (sys::NFTA_RT_KEY, key)]);
            }
            Source::IpsecServer(family) => {
                const OUTBOUND: u8 = 1;
                let key = family.pick(sys::NFT_XFRM_KEY_DADDR_IP4, sys::NFT_XFRM_KEY_DADDR_IP6);
                let direction = DefaultNla::new(sys::NFTA_XFRM_DIR, vec![OUTBOUND]);
                let (register, key) =
                    (number(sys::NFTA_XFRM_DREG, register), number(sys::NFTA_XFRM_KEY, key));
                self.push_raw("xfrm", vec![register, key, direction]);
            }
            Source::Payload(base, offset, length) if slot == 0 => {
                let payload = Payload::default().with_base(base).with_offset(offset).with_len(length);
                self.push(payload.with_dreg(Register::Reg1));
            }
            Source::Payload(base, offset, length) => self.push_extra(
                "payload",
                &[
                    (sys::NFTA_PAYLOAD_DREG, dumped_form(register)),
                    (sys::NFTA_PAYLOAD_BASE, base),
                    (sys::NFTA_PAYLOAD_OFFSET, offset),
                    (sys::NFTA_PAYLOAD_LEN, length),
                ],
            ),
        }
        match source {
            Source::Payload(.., length) | Source::Original(_, length) => length.div_ceil(4),
            Source::NextHop(family) | Source::IpsecServer(family) => family.pick(1, 4),
            Source::Meta(_) | Source::Conntrack(_) | Source::SocketMark => 1,
        }
    }

    fn load_meta(&mut self, key: u32, register: u32) {
        self.push_extra("meta", &[(sys::NFTA_META_DREG, dumped_form(register)), (sys::NFTA_META_KEY, key)]);
    }

    fn mask(&mut self, mask: Vec<u8>) {
        let zeros = vec![0; mask.len()];
        self.push(Bitwise::new(mask, zeros).expect("the lengths are equal"));
    }

    fn mask_at(&mut self, slot: u32, mask: Vec<u8>) {
        if slot == 0 {
            return self.mask(mask);
        }
        let (register, length) = (dumped_form(FIRST_SLOT + slot), mask.len());
        let bitwise = Expressions::Bitwise(vec![
            nftables::Bitwise::SourceRegister(register.into()),
            nftables::Bitwise::DestinationRegister(register.into()),
            nftables::Bitwise::Length(length as u32),
            nftables::Bitwise::Mask(DataAttribute::Value(mask)),
            nftables::Bitwise::Xor(DataAttribute::Value(vec![0; length])),
        ]);
        self.push_foreign("bitwise", bitwise);
    }

    fn any_bit(&mut self, bits: Vec<u8>) {
        let zeros = vec![0; bits.len()];
        self.mask(bits);
        self.push(Cmp::new(CmpOp::Neq, zeros));
    }

    fn compare_time(&mut self, op: CmpOp, time: SystemTime) {
        self.load_meta(META_TIME, REGISTER);
        // A comparison goes byte by byte, so the number must be big-endian first.
        self.push_extra(
            "byteorder",
            &[
                (sys::NFTA_BYTEORDER_SREG, REGISTER),
                (sys::NFTA_BYTEORDER_DREG, REGISTER),
                (sys::NFTA_BYTEORDER_OP, sys::NFT_BYTEORDER_HTON),
                (sys::NFTA_BYTEORDER_LEN, 8),
                (sys::NFTA_BYTEORDER_SIZE, 8),
            ],
        );
        let nanoseconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
        self.push(Cmp::new(op, nanoseconds.to_be_bytes()));
    }

    fn store_mark(&mut self) {
        self.push_extra("meta", &[(sys::NFTA_META_KEY, sys::NFT_META_MARK), (sys::NFTA_META_SREG, REGISTER)]);
    }

    fn decide(&mut self, verdict: &Verdict, comment: &str) {
        if verdict.refuses() {
            self.push(Counter::default());
        }
        let kind = match verdict {
            Verdict::Reject => {
                let reject = Reject::default().with_type(RejectType::IcmpxUnreach);
                return self.push(reject.with_icmp_code(IcmpCode::AdminProhibited));
            }
            Verdict::Reset => return self.push(Reject::default().with_type(RejectType::TcpRst)),
            Verdict::Accept => VerdictKind::Accept,
            Verdict::Drop => VerdictKind::Drop,
            Verdict::Return => VerdictKind::Return,
            Verdict::Jump(chain) => VerdictKind::Jump { chain: chain.clone() },
            Verdict::Goto(chain) | Verdict::Refuse(chain) => VerdictKind::Goto { chain: chain.clone() },
            Verdict::Log(group) => return self.push(Log::default().with_group(*group).with_prefix(comment)),
            Verdict::Learn { set, parts, lasts } => return self.learn(set, parts, *lasts),
            Verdict::RestoreMark => {
                self.load(Source::SocketMark, 0);
                return self.store_mark();
            }
            Verdict::Mark { mark, kept } => {
                self.load(source(Field::Mark), 0);
                self.push(
                    Bitwise::new(kept.to_ne_bytes(), mark.to_ne_bytes()).expect("the lengths are equal"),
                );
                return self.store_mark();
            }
            Verdict::KeepDestination(family) => {
                self.load_joined(&[Field::Destination(*family).into()]);
                let number = bytes_of(Value::Family(*family))[0].into();
                let to = [
                    (sys::NFTA_NAT_TYPE, sys::NFT_NAT_DNAT),
                    (sys::NFTA_NAT_FAMILY, number),
                    (sys::NFTA_NAT_REG_ADDR_MIN, REGISTER),
                ];
                return self.push_extra("nat", &to);
            }
            Verdict::Label(label) => {
                self.push(Immediate::new_data(label_bits(&[*label]).into(), Register::Reg1));
                return self.push_extra(
                    "ct",
                    &[(sys::NFTA_CT_KEY, sys::NFT_CT_LABELS), (sys::NFTA_CT_SREG, REGISTER)],
                );
            }
        };
        self.push(Immediate::new_verdict(kind));
    }
}

fn number(kind: u16, value: u32) -> DefaultNla {
    DefaultNla::new(kind, value.to_be_bytes().into())
}

pub fn label_bits(labels: &[u8]) -> [u8; 16] {
    labels.iter().fold(0u128, |bits, label| bits | 1 << label).to_ne_bytes()
}

/// The kernel reports a slot that starts a 16-byte register under that register's number.
fn dumped_form(register: u32) -> u32 {
    match register.checked_sub(FIRST_SLOT) {
        Some(slot) if slot % 4 == 0 => REGISTER + slot / 4,
        _ => register,
    }
}
