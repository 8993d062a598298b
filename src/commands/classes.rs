//! `waypost classes suggest`.

use analysis::suggest::{Evidence, Suggestion};

use crate::cli::resolver::Classes;
use crate::output::{Rows, count, emit};
use crate::reading::{self, Traffic, warn};

const NETWORKS_A_LINE: usize = 5;

pub fn run(Classes::Suggest { files, ports, output }: Classes) -> anyhow::Result<()> {
    let mut evidence = Evidence::default();
    let mut warnings = reading::each(&files, &ports, |traffic| {
        if let Traffic::Lookup(lookup) = traffic {
            evidence.take(lookup);
        }
    })?;
    let suggestion = evidence.suggest();
    let Suggestion { lookups, tailored_names, left_out, .. } = suggestion;
    if lookups == 0 {
        warnings.push(
            "no response has an address in it; record responses too, with their clients or client subnets".into(),
        );
    } else if tailored_names == 0 {
        warnings
            .push("all networks got the same answers; record a resolver that sends each client's own subnet, and give the capture itself, since `dump` leaves subnets out".into());
    }
    if left_out > 0 {
        warnings.push(format!("{left_out} later lookups are left out, past the limit"));
    }
    let members = || {
        suggestion
            .classes
            .iter()
            .flat_map(|class| class.networks.iter().map(|network| [network.clone(), class.name.clone()]))
    };
    emit(output.format, &suggestion, || text(&suggestion), || Rows::new(["network", "class"], members()))?;
    warn(&warnings);
    Ok(())
}

fn text(suggestion: &Suggestion) -> String {
    let Suggestion {
        lookups, networks, tailored_names, unplaced_networks, classes, hit_rate, hit_rate_by_network, ..
    } = suggestion;
    let lookups = count(*lookups, "lookup");
    let networks = count(*networks, "network");
    let names = count(*tailored_names, "name");
    let mut text = format!("# {lookups} from {networks}, with different answers for {names}.\n");
    if let Some((with, without)) = hit_rate.zip(*hit_rate_by_network) {
        text += &format!(
            "# Hit rate to expect, from an empty cache: {:.1}% with these classes, and {:.1}% with each network's own subnet.\n",
            100.0 * with,
            100.0 * without
        );
    }
    if *unplaced_networks > 0 {
        text += &format!("# In no class, for want of evidence: {}.\n", count(*unplaced_networks, "network"));
    }
    for class in classes {
        let line = |networks: &[String]| format!("  \"{}\",\n", networks.join("\", \""));
        let represent = match &class.represent[..] {
            [] => "# represent = []   # its networks are private: name a public prefix that they use".into(),
            prefixes => format!("represent = {prefixes:?}"),
        };
        let lines: String = class.networks.chunks(NETWORKS_A_LINE).map(line).collect();
        text += &format!(
            "\n[class.{}]   # {}\n{represent}\nnetworks = [\n{lines}]\n",
            class.name,
            count(class.lookups, "lookup")
        );
    }
    text
}
