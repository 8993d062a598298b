mod consoles;
mod drill;
mod faults;
mod same;
mod servers;
mod steering;
mod stores;
mod world;
