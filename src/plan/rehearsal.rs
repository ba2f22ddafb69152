//! Finds out which features a kernel refuses.

use std::io;

use super::Inputs;
use super::features::{Feature, Features, Refused};
use crate::kernel::Kernel;
use crate::ruleset::Ruleset;

/// Adds one feature after another to the bare guard, and asks the kernel about each. Nothing is changed.
/// An error is about the guard itself.
pub fn refused_features(kernel: &mut Kernel, inputs: &Inputs) -> io::Result<Refused> {
    let table_without = |left_out: &Features| {
        let inputs = Inputs {
            left_out: left_out | &inputs.left_out,
            earlier_firewall: Ruleset::default(),
            ..inputs.clone()
        };
        super::tables(&inputs).tables.whole
    };
    let (mut left_out, mut refused) = (Features::from(Feature::ALL), Refused::new());
    let mut accepted = table_without(&left_out);
    if !accepted.is_empty() {
        kernel.rehearse(&accepted)?;
    }
    for feature in Feature::ALL {
        left_out.remove(&feature);
        let table = table_without(&left_out);
        if table == accepted {
            continue;
        }
        match kernel.rehearse(&table) {
            Ok(()) => accepted = table,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(error),
            Err(error) => {
                left_out.insert(feature);
                refused.insert(feature, error.to_string());
            }
        }
    }
    Ok(refused)
}
